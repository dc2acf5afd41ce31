"""Running a stage: arithmetic at every site, with sums over its neighbours. It knows no energy."""
