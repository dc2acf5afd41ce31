"""How soon does the napari plug-in answer a slider, on a picture of 512²? It needs a display.

Each time runs from the move until the layer and the table hold the new curves, and is the median
of moves to three new values. Processor time counts all threads, and holds up on a busy machine.
"""

import time

import numpy as np
from reporting import header, row
from viewer import traced_retina, wait_for

MOVES = {
    "sensitivity below 1": ("sensitivity", (0.5, 0.63, 0.79)),
    "sensitivity near 1": ("sensitivity", (0.89, 1.1, 1.3)),
    "sensitivity near 2": ("sensitivity", (1.8, 2.0, 2.2)),
    "least length": ("min_length", (10, 15, 20)),
    "prune": ("prune", (10, 20, 30)),
}


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def move(panel, name, value):
    """The seconds until the first curves, and until the final ones."""
    session, steps = panel.session, getattr(panel, name)
    before, start = session.shown, clocks()
    steps.slider.setValue(steps.values.index(value))
    wait_for(lambda: session.shown is not before)
    first = clocks() - start
    wait_for(lambda: not session.shown.is_draft)
    final = clocks() - start
    wait_for(lambda: not session.activity)
    return np.r_[first, final]


def main():
    viewer, panel = traced_retina()
    header("slider", "first curves (s)", "processor", "final curves (s)", "processor")
    for label, (name, values) in MOVES.items():
        usual = getattr(panel, name).value
        seconds = np.median([move(panel, name, x) for x in values], 0)
        move(panel, name, usual)
        row(label, *seconds.tolist(), digits=2)
    viewer.close()


if __name__ == "__main__":
    main()
