"""Has Home Assistant's own code judge a file of [topic, payload] pairs that a bridge published.

It fails on a sensor that the Energy dashboard would not take, or whose statistics would see a
reset. Otherwise it prints each sensor's last state.
"""

import asyncio
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from homeassistant.components.energy import validate
from homeassistant.components.mqtt.discovery import TOPIC_MATCHER
from homeassistant.components.mqtt.models import MqttValueTemplate
from homeassistant.components.mqtt.sensor import DISCOVERY_SCHEMA
from homeassistant.components.sensor.recorder import reset_detected
from homeassistant.core import HomeAssistant, State

UNITS = validate.ENERGY_USAGE_UNITS | validate.GAS_USAGE_UNITS | validate.WATER_USAGE_UNITS


def accept(topic: str, payload: dict[str, Any]) -> dict[str, Any]:
    assert TOPIC_MATCHER.fullmatch(topic.removeprefix("homeassistant/")), topic
    config: dict[str, Any] = DISCOVERY_SCHEMA(payload)
    # The schema drops unknown keys without a word.
    assert set(payload) <= set(config), set(payload) - set(config)
    assert config["unit_of_measurement"] in UNITS[config["device_class"]]
    assert config["state_class"] == "total_increasing"
    return config


async def judge(messages: list[tuple[str, Any]], directory: str) -> dict[str, str]:
    hass = HomeAssistant(directory)
    sensors: dict[str, dict[str, Any]] = {}
    totals: dict[str, float] = {}
    for topic, payload in messages:
        if topic.endswith("/config"):
            config = accept(topic, payload)
            sensors[config["state_topic"]] = config
        elif topic in sensors:
            template = MqttValueTemplate(sensors[topic]["value_template"])
            total = float(template.async_render_with_possible_json_value(json.dumps(payload)))
            state = State("sensor.judged", str(total))
            assert not reset_detected(hass, state.entity_id, total, totals.get(topic), state)
            totals[topic] = total
    return {
        config["unique_id"]: f"{totals[topic]} {config['unit_of_measurement']}"
        for topic, config in sensors.items()
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(asyncio.run(judge(json.loads(Path(sys.argv[1]).read_text()), scratch))))
