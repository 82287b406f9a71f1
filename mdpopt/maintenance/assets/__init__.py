"""Grades, deterioration and repairs, which the kinds of graded asset share."""
