"""Hugging Face's SmolLM2-135M-Instruct, and samples of its replies.

pip install ".[transformers]"
"""

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"


def load():
    """The model in float32, and a tokenizer that pads on the left."""
    model = AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32)
    return model.eval(), AutoTokenizer.from_pretrained(NAME, padding_side="left")


def chat(request):
    """The chat format without a system message, which would double the cost of a short reply."""
    return f"<|im_start|>user\n{request}<|im_end|>\n<|im_start|>assistant\n"


@torch.inference_mode()
def sample(model, tokenizer, requests, replies, length):
    """Rows of a prompt's tokens and a reply's, drawn at temperature 1, `replies` for each request.

    Unlike `generate`, it reads each prompt once and drops the rows that have ended.
    """
    prompts = tokenizer([chat(each) for each in requests], padding=True, return_tensors="pt")
    tokens, mask = prompts.input_ids, prompts.attention_mask
    rows = [x[m == 1].tolist() for x, m in zip(tokens, mask, strict=True) for _ in range(replies)]
    live, cache = torch.arange(len(rows)), DynamicCache(config=model.config)
    keep = live // replies
    for step in range(length):
        positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -tokens.shape[1] :]
        logits = model(tokens, mask, positions, cache, logits_to_keep=1).logits
        totals = logits[:, -1].softmax(1).cumsum(1)
        totals = totals if step else totals[keep]
        drawn = torch.searchsorted(totals, torch.rand(len(live), 1) * totals[:, -1:])
        for row, token in zip(live.tolist(), drawn[:, 0].tolist(), strict=True):
            rows[row].append(token)
        going = (drawn[:, 0] != tokenizer.eos_token_id).nonzero()[:, 0]
        if not len(going):
            break
        keep = going if step else keep[going]
        if not step or len(going) < len(live):
            cache.batch_select_indices(keep)
        live, tokens = live[going], drawn[going]
        mask = torch.cat([mask[keep], torch.ones_like(tokens)], 1)
    return rows
