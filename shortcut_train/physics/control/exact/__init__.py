"""Systems whose state obeys a known linear equation, and so have exact costs and derivatives."""
