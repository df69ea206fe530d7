"""Models of the curvature. Each takes pairs (s, y) and gives directions, and sees no closure.

Start with `interface`, then `updates`, the formulas by which `dense` changes the inverse Hessian
H. `reduced` holds it to a few directions, `limited` keeps the last few pairs instead, and `direct`
the Hessian estimate B. All begin from a matrix that `start` chooses. May import `device`.

For networks `kronecker` learns H₀ from the pairs, and `primed` hands it to the dense methods.
`long_run` lets L-BFGS give way to self-scaling. Both are kinds of `staged`.
`layout` finds the matrices in the vector, `batches` groups them, and `windows` copies them out.
`blocks` says what the factors hold, `factors` multiplies by them, and `support` masks them. A fit
is `fitting` on the device and `spectra` on the host.
"""
