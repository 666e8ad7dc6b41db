"""From a log of arrivals to a staffing plan and its shifts (chapter 10)."""
