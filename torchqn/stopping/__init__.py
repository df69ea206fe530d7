"""Is a run done, stalled or running away, and is its point a minimum? For one problem or many.

Start with `progress`, which watches scalars. Where they stall, `verdict` probes the point's
`neighbourhood`: it finds `units`, then asks a `newton` model, or looks for evidence of `kinks`.
May import `objective` and the folders below it.
"""
