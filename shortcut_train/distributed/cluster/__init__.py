"""Reaching a cluster: its file, its head over ssh, jobs, and the versions on its nodes."""
