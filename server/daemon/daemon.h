#pragma once

#include "common/runtime/real/posix.h"
#include "proto/cluster.pb.h"

namespace lhrs {

struct DaemonOptions {
  std::string dir;
  std::string secret_file;
  std::string listen = "127.0.0.1:0";
  char** arguments = nullptr;  // to start the program again

  // Of a node.
  std::string coordinators;
  std::string advertise;
  std::string domain;
  uint32_t id = 0;

  // Of a coordinator.
  std::string etcd;
  bool create = false;
  uint32_t first_nodes = 0;
  pb::Settings settings;
};

// These run until SIGTERM or SIGINT.
Status run_node(const DaemonOptions& options);
Status run_coordinator(const DaemonOptions& options);

}  // namespace lhrs
