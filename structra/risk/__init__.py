"""Questions asked of many runs or prices."""
