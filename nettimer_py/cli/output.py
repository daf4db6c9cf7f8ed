"""Write a result where, and in the format that, the arguments ask."""

import argparse
import io
import os
import shutil
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from nettimer_py.cli.arguments import FORMATS
from nettimer_py.errors import OptionError
from nettimer_py.output.files import check_output, replacing
from nettimer_py.runtime.extras import require

if TYPE_CHECKING:
    from nettimer_py.results.columns import Result

_DRAWN = ("html", "pdf", "png", "svg")


def _ending(arguments: argparse.Namespace) -> str:
    return Path(arguments.output or "").suffix.lower().lstrip(".")


def form_of(arguments: argparse.Namespace) -> str:
    ending = _ending(arguments)
    return str(arguments.format or (ending if ending in FORMATS else "table"))


def prepare(
    arguments: argparse.Namespace, inputs: Iterable[str | os.PathLike[str]]
) -> Callable[["Result"], None]:
    """Check the output now, before the work; return the function that will write it."""
    path = None if arguments.output == "-" else arguments.output
    ending, form = _ending(arguments), form_of(arguments)
    if arguments.format is None and ending in _DRAWN:
        raise OptionError(
            f"{path}: a page is made by `nettimer report`, a picture by `nettimer plot`"
        )
    if path is not None:
        check_output(path, inputs)
    if form == "parquet":
        if path is None:
            raise OptionError("Parquet is written to a file: give one with -o")
        require("pyarrow", "Parquet output")

    def write(result: "Result") -> None:
        if path is None:
            _write_text(result, form, sys.stdout, arguments.all)
            return
        with replacing(path) as binary:
            if form == "parquet":
                from nettimer_py.output.frame import write_parquet

                write_parquet(result, binary)
            else:
                with io.TextIOWrapper(binary, encoding="utf-8", newline="") as file:
                    _write_text(result, form, file, arguments.all)

    return write


def _write_text(result: "Result", form: str, file: TextIO, every: bool) -> None:
    from nettimer_py.output import table, text

    if form == "table":
        table.write_table(result, file, table_width(file.isatty()), every)
    else:
        {"csv": text.write_csv, "json": text.write_json, "jsonl": text.write_jsonl}[form](
            result, file
        )


def table_width(on_terminal: bool) -> int:
    from nettimer_py.output.cells import STANDARD_WIDTH

    return shutil.get_terminal_size().columns if on_terminal else STANDARD_WIDTH
