"""The user's statement of a problem: checked, then frozen for each solve."""
