"""The sets on which responses live. Other folders ask a support, and take a box's limits only where they need one."""
