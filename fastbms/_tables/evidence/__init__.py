"""Judge a labelled grid of numbers: which rows are subjects, and which columns models?

A row or column is left out, or the table turned, only where its label and its values both show
it. One of them alone is a doubt: a strong one refuses a file, and a DataFrame is taken as it is.
"""
