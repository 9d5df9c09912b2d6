"""Questions over many runs, and how blocks of draws reach cores, devices and workers."""
