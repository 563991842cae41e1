#pragma once

#include <string>
#include <vector>

namespace lhrs::system {

// Network namespaces on a switch of their own, with no way out. Host n has 10.77.0.n and fd77::n.
// Needs root.
class Hosts {
 public:
  explicit Hosts(int count);
  Hosts(const Hosts&) = delete;
  Hosts& operator=(const Hosts&) = delete;
  ~Hosts();

  // To put before a command. Host 0 is the switch. Mounts are shared with this process.
  std::string on(int host) const;
  // Each host drops the arriving packets that match any of these nftables expressions, and no
  // others.
  void drop(const std::vector<std::string>& matches) const;

 private:
  std::string name(int host) const;

  int count_;
};

}  // namespace lhrs::system
