"""Who can log in, or could. Start at `review.review_access`."""
