"""The terms of loans, pools and deals, and their waterfalls as array arithmetic."""
