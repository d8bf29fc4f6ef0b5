# For nodes with require-hash-tags that Envoy has filled by its own hashing. A new group takes envoy.yaml.
# Clients and nodes use the password in REDIS_SET_PASSWORD.
static_resources:
  listeners:
    # A listener speaks one protocol. Current clients start with HELLO 3.
    - name: resp3
      address:
        socket_address: { address: 127.0.0.1, port_value: 6379 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.redis_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: resp3
                protocol_version: RESP3
                downstream_auth_passwords:
                  - environment_variable: REDIS_SET_PASSWORD
                settings:
                  # Longer than the heaviest command.
                  op_timeout: 30s
                  enable_hashtagging: true
                prefix_routes:
                  catch_all_route: { cluster: nodes }
                # Envoy would garble SCAN's cursors, apply one client's SELECT to all, and send WATCH
                # on another connection than the transaction.
                faults: &refused
                  - fault_type: ERROR
                    fault_enabled: { default_value: { numerator: 100 } }
                    commands: [scan, select, watch]
                # Envoy routes these by their first argument. Any other command goes inside VIA.
                custom_commands: &custom
                  - via
                  - saddex
                  - sexpire
                  - spexpire
                  - sexpireat
                  - spexpireat
                  - sttl
                  - spttl
                  - sexpiretime
                  - spexpiretime
                  - spersist
                  - simport
                  - squerystore
                  - delex
                  - digest
                  - expiretime
                  - pexpiretime

    # For redis-cli, and clients that stay with RESP2.
    - name: resp2
      address:
        socket_address: { address: 127.0.0.1, port_value: 6380 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.redis_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: resp2
                protocol_version: RESP2
                downstream_auth_passwords:
                  - environment_variable: REDIS_SET_PASSWORD
                settings:
                  op_timeout: 30s
                  enable_hashtagging: true
                prefix_routes:
                  catch_all_route: { cluster: nodes }
                faults: *refused
                custom_commands: *custom

  clusters:
    - name: nodes
      type: STATIC
      connect_timeout: 1s
      lb_policy: MAGLEV
      # Envoy would give a dead node's keys to the others, where they read as empty. This threshold,
      # with the factor below, makes it keep to the whole table as soon as one node fails.
      common_lb_config:
        healthy_panic_threshold: { value: 100 }
      health_checks:
        - timeout: 1s
          interval: 1s
          no_traffic_interval: 1s
          unhealthy_threshold: 2
          healthy_threshold: 1
          event_logger:
            - name: envoy.health_check.event_sinks.file
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.health_check.event_sinks.file.v3.HealthCheckEventFileSink
                event_log_path: /dev/stdout
          custom_health_check:
            name: envoy.health_checkers.redis
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.health_checkers.redis.v3.Redis
      typed_extension_protocol_options:
        envoy.filters.network.redis_proxy:
          "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProtocolOptions
          auth_password: { environment_variable: REDIS_SET_PASSWORD }
      load_assignment:
        cluster_name: nodes
        policy: { overprovisioning_factor: 100 }
        endpoints:
          # A node's keys follow from its hash_key, so its address may change.
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 7001 } } }
                metadata: { filter_metadata: { envoy.lb: { hash_key: node1-56712 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 7002 } } }
                metadata: { filter_metadata: { envoy.lb: { hash_key: node2-16360 } } }
