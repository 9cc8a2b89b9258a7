"""A run as one self-contained HTML page."""

from sprank.commands.report.page import page
from sprank.errors import InputError
from sprank.messages import warn
from sprank.run_folder.folder import REPORT_FILE, RunFolder, edited_notice
from sprank.run_folder.run_files import RunFiles
from sprank.storage import Location, PathLike


def write_report(run: PathLike, out: PathLike | None = None) -> Location:
    """Write the page to `out`, or else to report.html in the run's folder. Returns its place."""
    folder = Location.of(run)
    file = folder / REPORT_FILE if out is None else Location.of(out)
    if not file.name.lower().endswith((".html", ".htm")) or file.is_folder():
        raise InputError(f"Cannot write the report to {file}. Give a file that ends in .html.")
    files = RunFiles.read(folder)
    if files.model_is_edited:
        warn(edited_notice(RunFolder(folder)))
    file.write(page(files).encode())
    return file
