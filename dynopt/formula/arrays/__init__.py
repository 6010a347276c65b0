"""Arrays in the expression graph: their data, their constructors, their derivatives, and writing them out.

An elementwise operation is the same node on arrays as on numbers. Two operations join the two worlds: `stack`
makes a vector of numbers, and `entry` takes a number from an array. An array of variables is the stack of
its symbols, so whatever takes one formula for each state takes formulas in arrays as well.
"""
