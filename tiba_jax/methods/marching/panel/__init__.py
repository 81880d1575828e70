"""One panel: its nodes, its equations, their solvers and its local error."""
