"""Runs the solver's arithmetic fast, on a CPU or a GPU. Nothing here depends on the energy.

A *stage* is a Python function that does the same arithmetic at every site, and may sum over each
site's neighbours. It can run on ordinary tensors. Or it is recorded once as a *program*, a list of
operations, and compiled into a *kernel* that does all of them in one pass over memory. A *field* is
a tensor with a value for each site or each pair, and an *item* is one image of the batch.
"""
