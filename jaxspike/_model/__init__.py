"""The data that users build and pass in: spikes, layers and networks. Nothing here runs them."""
