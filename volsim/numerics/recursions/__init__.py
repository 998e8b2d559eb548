"""Recursions written as equations, then differentiated and compiled for the lanes.

A model is ordinary Python arithmetic on `Term`s, which records a graph (`terms`). Its exact
derivatives are more of the same graph (`derivatives`), and whatever part is asked for becomes
machine code in a few hundredths of a second (`machine`). So parts of a model can be combined
freely, and no combination needs a kernel or derivatives of its own.
"""
