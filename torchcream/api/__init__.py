"""From a capture to its directions in one call: choosing the method, running it, and voicing doubts."""
