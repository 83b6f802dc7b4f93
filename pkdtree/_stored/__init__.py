"""Files, pickles, and every migration of an older one."""
