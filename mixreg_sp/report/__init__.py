"""What the features' tables and plots share: markup, the components' names, colours and axes."""
