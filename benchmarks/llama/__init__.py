"""The end-to-end benchmark: a Hugging Face Llama on four real ranks, against the real peers."""
