"""From a user's frame to the rows, designs and populations that a model works on."""
