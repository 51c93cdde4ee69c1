"""Everything with a `step`, on a known model or in a user's loop, and the critics."""
