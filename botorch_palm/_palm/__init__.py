"""The PALM-Mean method of Tang, Kudva, Tsay and Paulson (arXiv:2605.00855)."""
