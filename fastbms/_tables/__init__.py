"""Read tables of numbers as people save them, and find the evidence in them.

The data go through these modules in turn:

- `text` and `binary` turn a file's bytes into rows of cells.
- `layout` finds the header and the body of those rows, and gives a `grid` of columns.
- `evidence` finds the subjects and models in a grid, with the help of `rows` and `columns`.

`files` does all of that for a file of evidence, and `frames` makes the grid from a DataFrame.
`names` judges labels for each step, and `covariates` turns a covariate's cells into numbers.
"""
