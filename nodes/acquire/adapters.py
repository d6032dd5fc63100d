"""The computer's network adapters, as a GigE camera meets them."""

import ipaddress
import socket

import psutil


def largest_packet(camera_address: int | None) -> int | None:
    """The MTU of the adapter on the camera's subnet. If that is not known, the largest of any that has a network."""
    stats = psutil.net_if_stats()
    networks = [
        (ipaddress.ip_network(f"{address.address}/{address.netmask or 32}", strict=False), stats[name].mtu)
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if address.family == socket.AF_INET and name in stats and stats[name].isup
    ]
    own = [mtu for network, mtu in networks if camera_address and ipaddress.ip_address(camera_address) in network]
    return max(own or [mtu for network, mtu in networks if not network.is_loopback], default=None)
