from ._cases import topic_suites

Calls, AgainstTwin = topic_suites("evidence")
