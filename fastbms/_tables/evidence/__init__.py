"""Judge a labelled grid of numbers: which rows are subjects, and which columns models?

Files and DataFrames go through the same checks. Where the grid settles a doubt, it is
read that way with a note; where it does not, the error names an option that does.
"""
