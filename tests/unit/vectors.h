#pragma once

#include <fstream>
#include <sstream>
#include <vector>

#include "common/base/bytes.h"
#include "common/base/result.h"

namespace lhrs {

using Row = std::vector<std::string>;

inline Row split(const std::string& text, char separator) {
  Row fields;
  std::istringstream stream(text);
  for (std::string field; std::getline(stream, field, separator);) fields.push_back(field);
  return fields;
}

// Never empty.
inline std::vector<Row> vectors(const std::string& name) {
  std::vector<Row> rows;
  std::ifstream file(LHRS_VECTORS "/" + name + ".tsv");
  for (std::string line; std::getline(file, line);) rows.push_back(split(line, '\t'));
  require(!rows.empty());
  return rows;
}

inline uint32_t number(const std::string& text, int base = 10) {
  return std::stoul(text, nullptr, base);
}

inline std::string from_hex(const std::string& hex) {
  std::string bytes;
  for (size_t at = 0; at < hex.size(); at += 2)
    bytes += static_cast<char>(number(hex.substr(at, 2), 16));
  return bytes;
}

}  // namespace lhrs
