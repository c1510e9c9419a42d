"""From a data frame and formulas to design matrices, with no word of densities."""
