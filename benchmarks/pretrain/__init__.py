"""How well `pretrain` teaches PPO, and whether PPO keeps what it was taught."""
