"""Where the numbers live: the vector space, host reads, collectives and free memory.

Start with `space`. Imports no other folder.
"""
