"""The panel's controls and their layout. What they do is in `widget`."""

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QMenu,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from curvnet.napari.drawing import COLD, COLOURINGS, Legend
from curvnet.napari.table import BranchTable

SENSITIVITIES = tuple(float(f"{2 ** (k / 6):.2g}") for k in range(-12, 13))
TOOLS = ("selects", "traces a path", "cuts", "sets the root")
# In voxels.
LENGTHS = (*range(20), *range(20, 50, 2), *range(50, 101, 5), 150, 200, 300, 500)


class Steps(QWidget):
    """A slider over a list of values, with the value beside it."""

    def __init__(self, values: Sequence[float], tip: str) -> None:
        super().__init__()
        self.values, self.slider, self.label = values, QSlider(Qt.Orientation.Horizontal), QLabel()
        self.slider.setRange(0, len(values) - 1)
        self.slider.setPageStep(3)
        self.label.setMinimumWidth(self.fontMetrics().horizontalAdvance("500 voxels"))
        self.setToolTip(tip)
        self.setLayout(_row(self.slider, self.label))

    @property
    def value(self) -> float:
        return float(self.values[self.slider.value()])

    def show_value(self, value: float, text: str) -> None:
        """Move the slider without setting off its action."""
        self.slider.blockSignals(True)
        self.slider.setValue(
            min(range(len(self.values)), key=lambda k: abs(self.values[k] - value))
        )
        self.slider.blockSignals(False)
        self.label.setText(text)


class Ramp(QWidget):
    """The colours, between the numbers that their ends stand for."""

    def __init__(self) -> None:
        super().__init__()
        self.low, self.high, bar = QLabel(), QLabel(), QLabel()
        stops = ", ".join(f"stop:{k / (len(COLD) - 1):g} {x}" for k, x in enumerate(COLD))
        bar.setStyleSheet(f"background: qlineargradient(x1:0, y1:0, x2:1, y2:0, {stops})")
        bar.setFixedHeight(8)
        self.setLayout(row := _row(self.low, bar, self.high))
        row.setStretch(1, 1)

    def show_legend(self, legend: Legend | None) -> None:
        self.setVisible(legend is not None)
        if legend is not None:
            self.low.setText(f"{legend.name}  {legend.low:.3g}")
            self.high.setText(f"{legend.high:.3g}")


class Controls(QWidget):
    """From the top: what to trace, the sliders, the user's marks, and the result."""

    def __init__(self) -> None:
        super().__init__()
        self.scan = _combo("The image or the labels to trace.")
        self.slice_only = QCheckBox("This slice only")
        self.slice_only.setToolTip("Trace the picture that is shown, as for a frame of a film.")
        self.channel = _combo("A retina is clearest in green.", "luminance", "red", "green", "blue")
        self.spacing = QLineEdit(
            placeholderText="X Y [Z]",
            toolTip="A voxel's size. This is the layer's scale, with x first.",
        )
        self.polarity = _combo(
            "The vessels against their background.", "default", "bright", "dark", "any"
        )
        self.radii = QLineEdit(
            placeholderText="all",
            toolTip="The least and the largest radius, in the unit of Spacing.",
        )
        self.kind = _combo(
            "What the layer's values are.",
            "by its values",
            "image",
            "mask",
            "labels",
            "probability",
        )
        self.model = _combo("The shipped model, a tuned one, or a file.")
        self.trace = QPushButton("Trace", toolTip="Find the curves. Your corrections are kept.")
        self.cancel = QPushButton("Cancel", toolTip="Stop, and keep the curves as they were.")
        self.progress, self.activity = QProgressBar(), QLabel()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(6)
        self.activity.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.error, self.warnings, self.report = map(_text, ("#ff5c5c", "#e69500", ""))

        self.sensitivity = Steps(SENSITIVITIES, "Above 1 finds fainter structures.")
        self.min_length = Steps(LENGTHS, "Drop the pieces that are shorter than this.")
        self.prune = Steps(LENGTHS, "Remove the side branches that are shorter than this.")
        self.colouring, self.ramp = _combo("What the colours tell.", *COLOURINGS), Ramp()

        self.marks = _combo("Strokes, painted labels or an opened tracing.")
        self.new_strokes = QPushButton(
            "New strokes", toolTip="Add a layer, and drag along a few vessels."
        )
        self.tune = QPushButton("Tune", toolTip="Find the model that traces as you marked.")
        self.refine = QPushButton(
            "Refine", toolTip="Move the marks onto the vessels, and add them."
        )
        self.take = QPushButton("Edit", toolTip="Measure and correct the opened tracing as it is.")

        self.summary, self.table = _text(""), BranchTable()
        self.delete = QPushButton("Delete", toolTip="Delete the selected branches.")
        self.learn = QPushButton(
            "Remove their like", toolTip="Learn from the deleted branches, and trace again."
        )
        self.join = QPushButton(
            "Join", toolTip="Join the two selected branches, along what the image shows."
        )
        self.tool = _combo("What a click in the image does.", *TOOLS)
        self.next_doubt = QPushButton("Next doubt", toolTip="Go to the next doubtful link.")
        self.accept = QPushButton("Accept", toolTip="Keep this link, and go to the next.")
        self.reject = QPushButton("Reject", toolTip="Remove this link, and go to the next.")
        self.profile = QPushButton(
            "Profile", toolTip="The radius along the selected branch, or the last clicked path."
        )
        self.segment = QPushButton("Segmentation", toolTip="Show the vessels as a labels layer.")
        self.undo = QPushButton("Undo", toolTip="Take back the last correction.")
        self.save = QPushButton("Save", toolTip="The curves, a table or the model.")
        self.save_menu = QMenu(self)
        self.save.setMenu(self.save_menu)
        self.copy = QPushButton(
            "Copy command", toolTip="The command line that repeats these settings."
        )
        self._lay_out()

    def _lay_out(self) -> None:
        more, rare = QToolButton(), QWidget()
        more.setText("More")
        more.setCheckable(True)
        more.setToolTip("Spacing, radii, kind and model.")
        more.toggled.connect(rare.setVisible)
        rare.setLayout(
            _form(Spacing=self.spacing, Radii=self.radii, Kind=self.kind, Model=self.model)
        )
        self.first = _form(
            Layer=self.scan, Channel=self.channel, Polarity=_row(self.polarity, more)
        )
        sliders = {"Sensitivity": self.sensitivity, "Least length": self.min_length}
        page = QWidget()
        column = QVBoxLayout(page)
        column.setSpacing(4)
        for part in (
            self.first,
            self.slice_only,
            rare,
            _row(self.trace, self.cancel),
            self.progress,
            self.activity,
            self.error,
            self.warnings,
            self.report,
            _form(**sliders, Prune=self.prune, Colour=self.colouring),
            self.ramp,
            _form(Marks=_row(self.marks, self.new_strokes)),
            _row(self.tune, self.refine, self.take),
            self.summary,
            self.table,
            _form(Click=_row(self.tool, self.undo)),
            _row(self.delete, self.learn, self.join),
            _row(self.next_doubt, self.accept, self.reject),
            _row(self.profile, self.segment),
            _row(self.save, self.copy),
        ):
            (column.addWidget if isinstance(part, QWidget) else column.addLayout)(part)
        column.setStretchFactor(self.table, 1)
        rare.hide()
        # On a small screen the panel scrolls, and does not push the window off it.
        area = QScrollArea()
        area.setWidget(page)
        area.setWidgetResizable(True)
        area.setFrameShape(QFrame.Shape.NoFrame)
        area.setMinimumWidth(page.minimumSizeHint().width() + 60)
        self.setLayout(_row(area))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)


def _row(*widgets: QWidget) -> QHBoxLayout:
    row = QHBoxLayout()
    row.setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        row.addWidget(widget)
    return row


def _form(**rows: QWidget | QHBoxLayout) -> QFormLayout:
    form = QFormLayout()
    form.setContentsMargins(0, 0, 0, 0)
    form.setVerticalSpacing(4)
    form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for name, field in rows.items():
        form.addRow(name, field)
    return form


def _combo(tip: str, *items: str) -> QComboBox:
    combo = QComboBox()
    combo.addItems(items)
    combo.setToolTip(tip)
    combo.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    combo.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    return combo


def _text(colour: str) -> QLabel:
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    # A long path has no place to break, and must not widen the panel.
    label.setMinimumWidth(1)
    label.setStyleSheet(f"color: {colour}" if colour else "")
    return label
