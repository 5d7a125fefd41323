"""The analyses of one subject, a cohort and a group."""
