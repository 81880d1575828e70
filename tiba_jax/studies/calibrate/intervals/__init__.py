"""What the data allow: intervals for the parameters, and bands for what is measured."""
