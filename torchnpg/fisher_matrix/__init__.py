"""The Fisher matrix of eq. (14) in its several forms, and its pseudoinverse."""
