# Envoy 1.40 in front of sharded redis-set nodes. Clients and nodes use the password in REDIS_SET_PASSWORD.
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
                  enable_redirection: true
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
                  enable_redirection: true
                prefix_routes:
                  catch_all_route: { cluster: nodes }
                faults: *refused
                custom_commands: *custom

  clusters:
    - name: nodes
      connect_timeout: 1s
      lb_policy: CLUSTER_PROVIDED
      cluster_type:
        name: envoy.clusters.redis
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.clusters.redis.v3.RedisClusterConfig
          # It follows a failover or a split by asking again.
          cluster_refresh_rate: 1s
          cluster_refresh_timeout: 1s
          redirect_refresh_interval: 0.1s
          redirect_refresh_threshold: 1
      typed_extension_protocol_options:
        envoy.filters.network.redis_proxy:
          "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProtocolOptions
          auth_password: { environment_variable: REDIS_SET_PASSWORD }
      load_assignment:
        cluster_name: nodes
        endpoints:
          # Any nodes. It learns of the others from them.
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 7001 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 7002 } } }
