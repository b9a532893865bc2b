"""The forest's moves as whole-array steps, for accelerators and vectorised chains.

No loop here runs over nodes or edges. Each move first draws auxiliary variables under which the
choices of many nodes are independent, and then makes them all at once from their conditionals.
"""
