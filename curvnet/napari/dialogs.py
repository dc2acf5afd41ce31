"""Asking for a file's name and saving to it, and showing a picture."""

from pathlib import Path

from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QDialog, QFileDialog, QLabel, QVBoxLayout, QWidget

from curvnet.io.atomic import suffix_of
from curvnet.napari.curves import SUFFIXES
from curvnet.napari.session import Session

# What can be saved, with its formats and the end of its usual name.
SAVES = {
    "Curves": (SUFFIXES, ""),
    "Branch table": ((".csv",), "-branches"),
    "Fibre table": ((".csv",), "-fibres"),
    "Profile": ((".csv",), "-profile"),
    "Summary": ((".csv",), "-summary"),
    "Model": ((".safetensors",), "-model"),
}


def save(parent: QWidget, what: str, session: Session, name: str) -> str:
    """Returns what to tell the user."""
    suffixes, ending = SAVES[what]
    # What cannot be saved fails before a name is asked for.
    curves = session.curves() if what != "Model" else None
    if what == "Profile":
        if session.profile is None:
            raise ValueError("there is no profile yet; press Profile")
        curves = session.profile.path
    if curves is None:
        session.model_file()
    elif len(curves.geometry.shape) == 3:
        suffixes = tuple(x for x in suffixes if x != ".svg")
    filters = {f"{x[1:].upper()} (*{x})": x for x in suffixes}
    usual = name.removesuffix(suffix_of(name)).replace("/", "-") + ending
    text, chosen = QFileDialog.getSaveFileName(parent, f"Save: {what}", usual, ";;".join(filters))
    if not text:
        return ""
    path, remark = Path(text), ""
    if suffix_of(path) not in (*suffixes, *SUFFIXES):
        path = Path(text + filters.get(chosen, suffixes[0]))
        # The dialog has asked only about the name as it was typed.
        if path.exists():
            raise ValueError(f"{path} exists; to replace it, choose it or type its whole name")
    if curves is None:
        session.save_model(path)
    elif what == "Curves":
        remark = curves.write(path)
    else:
        getattr(curves, f"write_{ending[1:]}")(path)
    return f"Saved {path}." + f" It {remark}." * bool(remark)


def model_to_open(parent: QWidget) -> Path | None:
    text, _ = QFileDialog.getOpenFileName(parent, "Open a model", "", "Models (*.safetensors)")
    return Path(text) if text else None


def show_picture(parent: QWidget, title: str, picture: bytes) -> QDialog:
    dialog, label, pixels = QDialog(parent), QLabel(), QPixmap()
    pixels.loadFromData(picture)
    label.setPixmap(pixels)
    dialog.setWindowTitle(title)
    QVBoxLayout(dialog).addWidget(label)
    dialog.show()
    return dialog
