"""The output folder of a batch, which is also its checkpoint: one small file a finished fit."""

import json
import re
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from bscc_models._wording import counted
from bscc_models.batch.fitting import Outcome
from bscc_models.errors import InputError
from bscc_models.store.atomic import STAGING_PREFIX, write_file, write_files
from bscc_models.store.results import check_folder, json_bytes

TABLES = ("results.csv", "summary.csv")
_BEFORE_STAMPS = "0.1.0"  # the only version whose records do not name it
_PLAN = "fits/plan.json"
_OURS = re.compile(rf"[0-9a-f]{{16}}(\.json|\.png|\.nc)?|{re.escape(STAGING_PREFIX)}.*")


class BatchFolder:
    """The folder for the fits with these ids. Making it checks the folder and writes nothing.

    Parameters
    ----------
    update, force : bool
        What to do if it holds another config's results: keep the fits that both have, or none.
    """

    def __init__(self, path: Path, ids: Sequence[str], update: bool, force: bool) -> None:
        self.path, self.chains = path, path.absolute() / "chains"
        self._ids, self._force = list(dict.fromkeys(ids)), force
        self.earlier = self._read_plan()
        check_folder(path, force or self.earlier is not None)
        if force:
            return
        if self.earlier is None and any((path / name).exists() for name in TABLES):
            raise InputError(f"{path} already holds results. Choose another --out, or use --force.")
        if not update and (gone := set(self.earlier or ()) - set(ids)):
            raise InputError(
                f"The config, its data or the way that they are read has changed since {path} was "
                f"started: of its {counted(len(self.earlier or ()), 'fit')}, {len(gone):,} "
                "would no longer be in the table. Use --update to keep the fits that are "
                "unchanged, --force to start afresh, or another --out."
            )

    def finished(self) -> dict[str, Outcome]:
        """Return the outcomes that need no second run. A failed or damaged one does."""
        outcomes = {}
        for name in () if self._force else self._ids:
            try:
                record = json.loads(self._record(name).read_bytes())
                whole = all((self.path / file).is_file() for file in record.pop("files"))
                outcome = Outcome(**{"version": _BEFORE_STAMPS} | record)
            except (OSError, ValueError, TypeError, KeyError, AttributeError):
                continue
            if whole and outcome.error is None:
                outcomes[name] = outcome
        return outcomes

    def begin(self) -> None:
        """Record the plan. With ``force``, first remove the files of all earlier fits."""
        for part in ("fits", "chains", "figures", "models") if self._force else ():
            for path in filter(lambda p: _OURS.fullmatch(p.name), (self.path / part).glob("*")):
                _remove(path)
        write_file(self.path / _PLAN, json_bytes(self._ids))
        self.chains.mkdir(exist_ok=True)

    def add(self, outcome: Outcome) -> None:
        """Write a fit's files and then its record, and drop the checkpoints of its chains."""
        files, outcome.files = outcome.files, {}
        for name, content in files.items():
            write_file(self.path / name, content)
        write_file(self._record(outcome.id), json_bytes(asdict(outcome) | {"files": list(files)}))
        if outcome.error is None:
            _remove(self.chains / outcome.id)

    def end(self, files: dict[str, bytes]) -> None:
        """Write the tables and the report, all or none."""
        write_files(self.path, files)
        if self.chains.is_dir() and not any(self.chains.iterdir()):
            self.chains.rmdir()

    def _record(self, name: str) -> Path:
        return self.path / "fits" / f"{name}.json"

    def _read_plan(self) -> list[str] | None:
        try:
            return [str(name) for name in json.loads((self.path / _PLAN).read_bytes())]
        except (OSError, ValueError, TypeError):
            return None


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
