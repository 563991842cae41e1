#pragma once

#include <string>
#include <vector>

#include "common/base/result.h"

namespace lhrs {

inline constexpr std::string_view kAccessAcl = "system.posix_acl_access";
inline constexpr std::string_view kDefaultAcl = "system.posix_acl_default";

// A POSIX ACL in the kernel's attribute format. The kernel enforces it; the filesystem must keep
// it and the mode in step.
class Acl {
 public:
  static Result<Acl> parse(std::string value);

  const std::string& value() const { return value_; }
  bool empty() const;
  // The mode cannot say all that it does.
  bool extended() const;
  // The permission bits of owner, group class and others.
  uint32_t permissions() const;
  void set_permissions(uint32_t mode);

 private:
  struct Class {
    size_t offset;  // of the entry's permissions in the value
    int shift;      // of the class in a mode
  };
  explicit Acl(std::string value) : value_(std::move(value)) {}
  std::vector<Class> classes() const;

  std::string value_;
};

}  // namespace lhrs
