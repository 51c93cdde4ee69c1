"""A CleanRL-style loop on CartPole, in which the natural gradient trains the actor."""

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

import torchnpg as npg


def mlp(outputs):
    return nn.Sequential(
        nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


def train(updates=40, num_envs=16, num_steps=64, gamma=0.99, gae_lambda=0.95, seed=0):
    """Return the mean length of the last 16 episodes."""
    torch.manual_seed(seed)
    options = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
    envs = gym.make_vec("CartPole-v1", num_envs, "sync", vector_kwargs=options)
    actor, critic = mlp(2), mlp(1)
    actor_optimizer = npg.NaturalGradient(actor, max_kl=0.01, damping=0.01)
    critic_optimizer = torch.optim.Adam(critic.parameters(), lr=3e-3)
    next_obs = torch.as_tensor(envs.reset(seed=seed)[0])
    ages, lengths = torch.zeros(num_envs), []

    for _ in range(updates):
        obs = torch.zeros(num_steps, num_envs, 4)
        actions, rewards, dones, advantages = torch.zeros(4, num_steps, num_envs)
        with torch.no_grad():
            for t in range(num_steps):
                obs[t], actions[t] = next_obs, Categorical(logits=actor(next_obs)).sample()
                result = envs.step(actions[t].long().numpy())
                next_obs, reward, terminated, truncated = map(torch.as_tensor, result[:4])
                rewards[t], dones[t] = (1 - gamma) * reward, terminated | truncated
                lengths += (ages + 1)[terminated | truncated].tolist()
                ages = (ages + 1) * (1 - dones[t])
            values = critic(torch.cat([obs, next_obs[None]]))[..., 0]
            gae = torch.zeros(num_envs)
            for t in reversed(range(num_steps)):
                delta = rewards[t] + gamma * (1 - dones[t]) * values[t + 1] - values[t]
                advantages[t] = gae = delta + gamma * gae_lambda * (1 - dones[t]) * gae
        obs, returns = obs.flatten(0, 1), (advantages + values[:-1]).flatten()

        log_probs = Categorical(logits=actor(obs)).log_prob(actions.flatten())
        loss = -(log_probs * (advantages - advantages.mean()).flatten()).mean()
        actor_optimizer.zero_grad()
        loss.backward()
        actor_optimizer.step(obs)  # the one change: F is taken on these observations

        for _ in range(20):
            critic_optimizer.zero_grad()
            nn.functional.mse_loss(critic(obs)[:, 0], returns).backward()
            critic_optimizer.step()
    envs.close()
    return sum(lengths[-16:]) / 16


if __name__ == "__main__":
    print(train())
