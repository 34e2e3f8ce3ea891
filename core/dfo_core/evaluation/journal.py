"""The file that keeps every evaluation, so that a run can be replayed and continued."""

from __future__ import annotations

import codecs
import json
import logging
import os
import stat
import time
from contextlib import suppress
from typing import Any

import portalocker

from dfo_core.arrays import Vector
from dfo_core.evaluation import journal_format
from dfo_core.evaluation.cache import key_of
from dfo_core.evaluation.outcome import Outcome
from dfo_core.problem import Problem

_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be", b"": "utf-8"}
_SYNC_SECONDS = 1.0  # a write alone survives kill -9; the slow sync is only against a power cut


class Journal:
    """Opens, locks and reads the file. Nothing is written until all of it has been accepted."""

    def __init__(self, path: str, problem: Problem, tag: str | None) -> None:
        self.path, self._problem = path, problem
        self.stored: dict[bytes, tuple[Vector, Outcome]] = {}
        self.trouble = ""  # why writing has ended
        self._encoding = "utf-8"
        self._synced = time.monotonic()
        header = journal_format.header(problem, tag)
        try:
            self._file = open(path, "a+b", buffering=0)  # noqa: SIM115 - open until `close`
        except OSError as error:
            message = f"The journal {path!r} cannot be opened: {error.strerror}. Give a file in a writable folder."
            raise type(error)(message) from None
        try:
            self._lock()
            self._load(header)
        except BaseException:
            self._file.close()
            raise

    def append(self, x: Vector, outcome: Outcome) -> None:
        self._write(json.dumps(journal_format.entry(x, outcome, self._problem.m)) + "\n")

    def close(self) -> None:
        with suppress(OSError):
            os.fsync(self._file.fileno())
        portalocker.unlock(self._file)  # closing is not enough where a forked child shares the file
        self._file.close()

    def _lock(self) -> None:
        if not stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
            raise self._refusal("is not a regular file. Give another path")
        try:
            portalocker.lock(self._file, portalocker.LockFlags.EXCLUSIVE | portalocker.LockFlags.NON_BLOCKING)
        except portalocker.AlreadyLocked:
            raise self._refusal("is in use by another run. Wait for that run, or give another path") from None
        except portalocker.LockException:
            raise self._refusal("lies on a file system that cannot lock it. Give a path on another one") from None

    def _load(self, header: dict[str, Any]) -> None:
        self._file.seek(0)
        content = self._file.readall()
        mark = next(mark for mark in _MARKS if content.startswith(mark))
        self._encoding = _MARKS[mark]
        text = content[len(mark) :].decode(self._encoding, errors="replace")
        first_line = json.dumps(header) + "\n"
        if first_line.startswith(text):  # new, or killed while writing its header
            self._write(first_line[len(text) :])
            return
        lines = text.splitlines(keepends=True)
        torn = self._read(lines, header)
        if torn is not None:
            self._file.truncate(len(mark) + len("".join(lines[:torn]).encode(self._encoding)))
        elif not text.endswith("\n"):
            self._write("\n")

    def _read(self, lines: list[str], header: dict[str, Any]) -> int | None:
        """Store the entries, and return the index of the last line if that is torn."""
        filled = [index for index, line in enumerate(lines) if line.strip()]
        if reason := journal_format.objection(_parsed(lines[filled[0]]) if filled else None, header):
            raise self._refusal(reason)
        for index in filled[1:]:
            line = _parsed(lines[index])
            if line is None and index == filled[-1]:
                return index
            try:
                x, outcome = journal_format.read_entry(line, self._problem)
            except (ValueError, TypeError, KeyError):
                raise self._refusal(f"is damaged at line {index + 1}. Delete that line, or give another path") from None
            self.stored[key_of(x)] = x, outcome
        return None

    def _write(self, text: str) -> None:
        """A full disk ends the journal, not the run: the best point is in memory."""
        data = b"" if self.trouble else text.encode(self._encoding)
        try:
            while data:
                data = data[self._file.write(data) :]
            if not self.trouble and time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            self.trouble = (
                f"The journal {self.path!r} could not be written ({error.strerror}), so it lacks the later "
                "evaluations. Free some space before the next run."
            )
            logging.getLogger("dfo_core").warning(self.trouble)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The journal {self.path!r} {reason}. The file is untouched.")


def _parsed(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
