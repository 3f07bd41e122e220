"""What an app server needs in order to hand its observations to other tools. Internal."""
