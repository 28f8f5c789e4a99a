"""From stimulus to spikes, and from spikes to a choice."""
