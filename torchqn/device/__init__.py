"""Where the numbers live: the vector space, host reads, collectives and free memory.

Start with `space` for one problem, and `rowwise` for a batch. Imports no other folder.
"""
