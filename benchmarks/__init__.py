"""Speed and quality, each figure beside a baseline from the same run."""
