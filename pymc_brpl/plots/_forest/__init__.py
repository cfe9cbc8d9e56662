"""The forest plot's parts: its numbers, its rows, the text beside the axes and the marks inside."""
