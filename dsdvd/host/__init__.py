"""What a node's roles need from its host, as root: firewall rules, DNS, DHCP and addresses."""
