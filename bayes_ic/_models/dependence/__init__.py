"""What the models of informative censoring share: copulas, margins, and assumptions by level or by a prior."""
