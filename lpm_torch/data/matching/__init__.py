"""Finds the columns of different tables that measure the same thing. The method is in docs/matching.md."""

from lpm_torch.data.matching._links import Links, explain, reason_of_pair
from lpm_torch.data.matching._match import match_columns
from lpm_torch.data.matching._profile import Profile

__all__ = ["Links", "Profile", "explain", "match_columns", "reason_of_pair"]
