"""The napari plug-in. `napari.yaml` lists what it offers, and nothing here is public.

A `session.Session` does all the work, and needs neither napari nor Qt. `layers`, `overlay` and
`files` need napari. `widget`, `controls`, `table` and `dialogs` need Qt too.
"""
